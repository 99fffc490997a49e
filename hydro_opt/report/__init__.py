"""The plots and the HTML page that show an outcome."""
