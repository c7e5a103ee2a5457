"""From a file to its bytes, text, table or array. Nothing here knows what a file is for."""
