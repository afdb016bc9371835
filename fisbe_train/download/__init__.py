"""Getting FISBe from Zenodo."""
