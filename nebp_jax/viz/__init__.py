"""Pictures. Matplotlib is imported only when one is drawn, since that takes a while."""
