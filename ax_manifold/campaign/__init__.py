"""What is known of a campaign, and what follows from it. Start reading at `campaign.py`."""
