"""What users are told: phrases, tables, and the causes of failures with their remedies."""
