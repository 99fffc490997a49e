"""What the methods on the planning model share: its preparation, repair and correction."""
