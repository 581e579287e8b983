"""A reproduction of the analyses of Hsu, Samra, Tomczyk and Kramar, compared with their printed values."""
