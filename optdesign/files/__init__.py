"""Reading and writing files: tables, designs, problems and saved results."""
