"""The Volterra series: QLTFs, GFRFs and the orders summed."""
