"""What the `drmad` command does around a tuning job."""
