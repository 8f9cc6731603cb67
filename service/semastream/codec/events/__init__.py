"""From the bytes that producers send to checked rows for each model."""
