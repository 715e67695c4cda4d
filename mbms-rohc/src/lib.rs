//! Robust Header Compression (ROHC) for one-way links.
