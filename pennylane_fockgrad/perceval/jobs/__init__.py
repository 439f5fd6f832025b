"""Jobs on a Perceval platform: what they hold, how they are sent, and the record of their cost."""
