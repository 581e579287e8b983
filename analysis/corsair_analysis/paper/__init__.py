"""Every analysis of Hsu, Samra, Tomczyk and Kramar, run again and set beside its printed values."""
