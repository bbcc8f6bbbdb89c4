"""Plain tables: their formats, and telling numbers, dates and labels apart in their columns."""
