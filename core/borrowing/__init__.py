"""Historical subjects as evidence beside a study's own."""
