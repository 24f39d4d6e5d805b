"""What serves only the pickles and model files of earlier releases. No new fit leads here."""
