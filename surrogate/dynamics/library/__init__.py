"""``dynamics=library``: a flow rate that is a sum of terms."""
