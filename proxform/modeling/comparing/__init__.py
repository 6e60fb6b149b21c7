"""pf.compare"""
