# The ensemble Rauch-Tung-Striebel smoother, which estimates each state from all rows.
name: enrts
