"""From blocks of samples to statistics, in one pass and in bounded memory."""
