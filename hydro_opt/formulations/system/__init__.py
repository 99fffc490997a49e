"""A problem as the models see it: components, their laws, and data by period."""
