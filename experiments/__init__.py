"""The scripts behind the manual's figures. README.md says what each folder is for."""
