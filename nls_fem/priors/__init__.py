"""What is known of a field beforehand, used to fill in what the data leave open."""
