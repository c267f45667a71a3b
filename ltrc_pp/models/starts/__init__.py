"""What least squares says of the data before any likelihood is computed."""
