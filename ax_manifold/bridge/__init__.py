"""The boundary with Ax: experiments become a `History`, and suggestions become trials."""
