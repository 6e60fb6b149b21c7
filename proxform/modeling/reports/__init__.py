"""What a solve shows and leaves behind."""
