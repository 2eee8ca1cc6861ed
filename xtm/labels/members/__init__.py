"""Which dimensions count the fields, and whether those fields are alike."""
