"""What users give: its shapes, its settings and its precision."""
