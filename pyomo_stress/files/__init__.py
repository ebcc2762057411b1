"""Users' files below the level of any format: text, tables and safe writing."""
