"""Every drawing, in matplotlib. `drawing` and `labels` have what they share.

A plot of a result is a function that takes the result as `self`, as `heatmap.plot_heatmap` does. To add one,
write it here, and name it among the plots of `Result`, in results/result.py.
"""
