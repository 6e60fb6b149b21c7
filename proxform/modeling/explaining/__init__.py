"""pf.explain"""
