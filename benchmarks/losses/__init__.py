"""`fit_cp` under beta-divergences: the experiments of its two papers, and other programs."""
