"""What a model has learned: layouts, tables of records, and decay."""
