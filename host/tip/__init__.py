"""The one owner of the tip's state. Jobs ask `owner.Tip` for transitions, and write no register."""
