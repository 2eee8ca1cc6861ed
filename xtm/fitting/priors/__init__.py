"""What a fit borrows from prior models. Everything comes from their draws and their moments."""
