"""The subjects of a table: whose each row is, and what every question needs to know of them."""
