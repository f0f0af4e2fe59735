"""What a fit returns, with its summary and its saved file."""
