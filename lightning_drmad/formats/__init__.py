"""Everything that users store. `catalogue` lists each format with its migrations."""
