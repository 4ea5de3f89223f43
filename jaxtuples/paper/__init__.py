"""The paper's tables and figures, declared over the public API. `jaxtuples reproduce` runs them."""
