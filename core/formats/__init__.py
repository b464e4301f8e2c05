"""The rules for reading rows that each format of saved fits keeps."""
