Selection
---------

Speed and memory
~~~~~~~~~~~~~~~~

.. code-block:: console

   $ python -m benchmarks.bench_selection

Fits include reading the table and the standard errors. Memory is the peak of a process that
also simulates the data.

.. csv-table::
   :header: "Problem", "Measured", "Target"
   :widths: 60 20 20

   "Regression: 5 covariates, 20,000 rows", "0.44 s; probit 0.63 s", 1 s
   "8 covariates, 100,000 rows", 1.8 s,
   "8 covariates, a million rows", "18 s, 1,280 MB", "30 s, 1.5 GB"
   "3, 5, 10 and 20 alternatives, 5 covariates, 40,000 rows", "0.67, 0.97, 2.2, 6.0 s", near linear
   "A common shock, 3 alternatives: 5,000, 20,000 and 80,000 rows", "0.60, 2.4, 7.2 s", "5 s at 20,000; linear"
   "20,000 rows in 1,000 markets that each share a shock", 1.8 s, 5 s
   "Cells: the paper's four designs, 2,000 rows, two types", 0.076 to 0.086 s, 0.1 s
   "11 alternatives, 20 cells, 60,000 rows", 0.13 s, 5 s
   "The same with a million rows", "2.1 s, 810 MB", "30 s, 1 GB"
   "Design 1 with a million rows, two types", "13 s, 999 MB", "30 s, 1 GB"

The operator is linear in the number of alternatives, and agrees with enumeration to 5e-12. A
whole fit on cells grows faster, as its parameters and its linear systems grow too.

.. csv-table::
   :header: "Alternatives", 3, 4, 8, 16, 32, 64

   "The operator once, 40 outcomes each (ms)", 0.36, 0.44, 0.69, 1.2, 2.2, 4.4
   "The same by enumeration (ms)", 2.4, 177, , , ,
   "A fit, 20 cells, 5,000 rows an alternative (s)", , 0.06, 0.10, 0.23, 0.81,

Continuous covariates
~~~~~~~~~~~~~~~~~~~~~

.. code-block:: console

   $ python -m benchmarks.replicate selection.covariates-2000 selection.covariates-20000

The default fit to three simulated insurers that price the same risks differently, with a
coefficient of -2 and normal or lognormal covariates. Each row is 200 samples, and every fit
converged. The targets are a bias under 5% and coverage of 0.92 to 0.98; a coverage has a
simulation error of 0.015. Two of the 60 mean offers fall short, at 0.910 and 0.915.

.. csv-table::
   :header: "Rows", "Covariates", "Bias, %", "Coverage", "Coverage of the mean offers"

   "2,000", "1 normal", "0.2", "0.970", "0.925, 0.960, 0.975"
   "2,000", "1 skewed", "2.5", "0.945", "0.910, 0.960, 0.965"
   "2,000", "3 normal", "-0.2", "0.920", "0.945, 0.935, 0.945"
   "2,000", "3 skewed", "0.0", "0.970", "0.960, 0.955, 0.945"
   "2,000", "5 normal", "1.2", "0.975", "0.955, 0.960, 0.925"
   "2,000", "5 skewed", "1.3", "0.945", "0.955, 0.935, 0.930"
   "2,000", "8 normal", "0.6", "0.970", "0.940, 0.950, 0.925"
   "2,000", "8 skewed", "1.1", "0.970", "0.950, 0.945, 0.975"
   "2,000", "15 normal", "-0.1", "0.950", "0.965, 0.935, 0.935"
   "2,000", "15 skewed", "0.3", "0.950", "0.945, 0.945, 0.930"
   "20,000", "1 normal", "0.3", "0.930", "0.955, 0.950, 0.970"
   "20,000", "1 skewed", "0.2", "0.970", "0.960, 0.960, 0.960"
   "20,000", "3 normal", "-0.2", "0.950", "0.950, 0.975, 0.960"
   "20,000", "3 skewed", "-0.1", "0.950", "0.960, 0.915, 0.960"
   "20,000", "5 normal", "-0.3", "0.955", "0.950, 0.970, 0.970"
   "20,000", "5 skewed", "0.0", "0.970", "0.935, 0.945, 0.970"
   "20,000", "8 normal", "-0.2", "0.950", "0.945, 0.975, 0.970"
   "20,000", "8 skewed", "0.5", "0.950", "0.935, 0.960, 0.945"
   "20,000", "15 normal", "-0.2", "0.950", "0.930, 0.955, 0.960"
   "20,000", "15 skewed", "0.3", "0.940", "0.965, 0.955, 0.955"

Shocks, price points and choice sets
~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~

.. code-block:: console

   $ python -m benchmarks.replicate selection.shock selection.real-offers

The mean offer of each alternative, on 200 samples of 4,000 rows, or 8,000 for two sectors. The
coefficient is -2, or 2 for the sectors. A skewed design draws the shock and the own parts from a
gamma law with a skewness of one. Every fit converged. The targets are a bias under a quarter of
the standard error and coverage of at least 0.92; their simulation errors are 0.07 and 0.02. The
bias passes its target in two designs with a skewed shock, and three of the 27 coverages fall
short, at 0.910 and 0.915.

.. csv-table::
   :header: "Design", "Standard errors", "Bias over error", "Coverage", "Coefficient, coverage", "Warned"

   "Taste shifter", "0.028, 0.019, 0.019", "-0.02, 0.07, 0.00", "0.945, 0.955, 0.945", "-2.00, 0.910", 0.03
   "Taste shifter, skewed", "0.035, 0.022, 0.022", "0.24, 0.19, 0.23", "0.950, 0.965, 0.975", "-2.04, 0.980", 0.03
   "Rivals' costs", "0.048, 0.048, 0.047", "0.18, 0.13, 0.19", "0.945, 0.925, 0.945", "-2.00, 0.955", 0.00
   "Rivals' costs, skewed", "0.055, 0.055, 0.055", "0.23, 0.31, 0.26", "0.965, 0.970, 0.970", "-2.03, 0.950", 0.01
   "Two sectors", "0.025, 0.020", "0.01, 0.04", "0.955, 0.945", "1.99, 0.965", 0.02
   "Two sectors, skewed", "0.022, 0.017", "-0.35, -0.26", "0.915, 0.970", "2.02, 0.945", 0.01
   "Two sectors, skewed own parts", "0.024, 0.019", "-0.05, -0.06", "0.965, 0.955", "2.01, 0.925", 0.01
   "Markets", "0.022, 0.022, 0.021", "0.01, -0.16, -0.05", "0.970, 0.955, 0.990", "-2.01, 0.965", 0.01
   "Price points", "0.008, 0.007, 0.006", "-0.02, -0.03, -0.04", "0.910, 0.925, 0.945", "-2.02, 0.925", 0.01
   "Choice sets", "0.009, 0.014, 0.013", "0.04, -0.01, -0.01", "0.955, 0.925, 0.915", "-2.00, 0.945", 0.01

.. code-block:: console

   $ python -m benchmarks.replicate selection.shock-limits --samples 40

The same at the edge of the model, on 40 samples each, so with simulation errors of 0.16 and up
to 0.08. Loadings of 0.1, 0.25 and 0.4 among three sellers bias the mean offers, and at this
sample size nothing warns. Coefficients that are lognormal with a mean of -2 shrink the estimate,
and leave the mean offers much as they are.

.. csv-table::
   :header: "Design", "Standard errors", "Bias over error", "Coverage", "Coefficient, coverage", "Warned"

   "No exclusion", "0.041, 0.041, 0.040", "0.08, 0.05, -0.02", "1.000, 1.000, 1.000", "-2.04, 0.925", 1.00
   "Unequal loadings", "0.031, 0.022, 0.023", "-1.87, -1.04, -0.77", "0.550, 0.825, 0.900", "-2.03, 0.900", 0.00
   "Exponential own parts", "0.030, 0.020, 0.020", "-0.11, -0.21, -0.09", "0.975, 0.950, 0.900", "-2.07, 0.950", 0.07
   "Small markets, outside option", "0.022, 0.022, 0.021", "0.28, 0.24, 0.22", "0.950, 0.875, 0.850", "-2.07, 0.950", 0.00
   "Varied tastes", "0.012, 0.012, 0.011", "-0.17, -0.07, 0.55", "0.925, 0.975, 0.975", "-1.64, 0.100", 0.00

Heavy tails
~~~~~~~~~~~

.. code-block:: console

   $ python -m benchmarks.replicate selection.tails

The default fit to independent offers, on 200 samples of 4,000 rows. Student's law has three
degrees of freedom. The gamma law is skewed but light, and should leave the intervals closed.

.. csv-table::
   :header: "Residuals", "Coverage of the mean offers", "Intervals with an open end", "Coverage of a mean below a cap"

   Student, "0.990, 0.995, 0.990", 1.00, 0.935
   Lognormal, "0.975, 0.955, 0.925", 0.96, 0.895
   Gamma, "0.930, 0.930, 0.925", 0.00, 0.930

Heckman's kind of data
~~~~~~~~~~~~~~~~~~~~~~

.. code-block:: console

   $ pytest tests/selection/test_regression.py -k "womenwk or medical"
   $ python -m benchmarks.replicate selection.exclusion

On Stata's womenwk, with education and age in ``covariates`` and those, marriage and children in
``utility``, the mean offer is 21.26 [20.59, 21.92]. The hidden truth is 21.31, and workers earn
23.69. With nothing in ``utility`` it is 22.61, and ``fit`` warns that the offer shifters
disagree. On year 2 of RandHIE, the usual model of medical spending has the same 17 columns in
both equations. It converges and is called weak, so its intervals are infinite.

Simulated wages, where only a taste shifter identifies the coefficient of 1; 100 samples each.

.. csv-table::
   :header: "", "Bias", "Coverage", "Coverage of the mean offer", "Converged"

   "2,000 rows", "0.164 (0.054)", "0.96", "0.97", "1.00"
   "8,000 rows", "0.040 (0.021)", "0.97", "0.96", "1.00"

Warnings
~~~~~~~~

.. code-block:: console

   $ python -m benchmarks.replicate selection.warnings selection.heavy-tail

The share of 100 samples of 5,000 rows in which each warning fires, and the coverage of a mean
offer. Here and under very strong selection, that is of the interval with ``open_ended=False``.

.. csv-table::
   :header: "Design", "Mean", "Scale", "Correlation", "Wide cells", "Thin cells", "Heavy tail", "Coverage"

   "Regression, correct", "0.01", "0.00", "0.00", "0.00", "0.00", "0.00", "0.97"
   "Curved mean", "1.00", "0.00", "0.00", "0.00", "0.00", "0.00", "0.95"
   "Curved scale", "0.01", "0.99", "0.03", "0.00", "0.00", "0.00", "0.92"
   "Regression, correlation 0.5", "0.00", "0.00", "0.89", "0.00", "0.00", "0.00", "0.09"
   "Bins of a covariate", "0.00", "0.00", "0.00", "1.00", "0.00", "0.00", "0.92"
   "Cells, correct", "0.00", "0.00", "0.00", "0.00", "0.00", "0.00", "0.91"
   "Cells, correlation 0.5", "0.00", "0.00", "0.63", "0.00", "0.00", "0.00", "0.06"
   "100 cells", "0.00", "0.00", "0.00", "0.00", "1.00", "0.00", "0.84"

With lognormal offers the warning of a heavy tail fired in all of 100 samples. The mean's
interval covered 0.41, the same with the weights truncated at :math:`\sqrt n` times their mean,
and 0.33 with Pareto smoothing. Those of the lower quartile and the median covered 0.85 and 0.80:
better, and still short.

Very strong selection
~~~~~~~~~~~~~~~~~~~~~

.. code-block:: console

   $ python -m benchmarks.replicate selection.strong

The default fit to three insurers and three covariates, on 100 samples of 3,000 rows. Strength is
the size of the coefficient times the standard deviation of an offer. Pairs are for the
coefficient and for the mean offers; a coverage has a simulation error of up to 0.03. A silent
miss is an interval that excludes the truth in a fit that gave no warning.

.. csv-table::
   :header: "Strength", "Coverage", "Warned of strong selection", "Warned of a heavy tail", "Silent misses"

   "0.8", "0.98, 0.95", "0.01", "0.00", "0.02, 0.05"
   "1.2", "0.97, 0.91", "0.72", "0.21", "0.03, 0.04"
   "2.0", "0.94, 0.88", "1.00", "0.88", "0.00, 0.00"

The warning's threshold was chosen on 60 of each row's samples. On 40 samples from other seeds
the coefficient's coverage was lower: 0.90, 0.88 and 0.82. On cells it was 0.62 and 0.25 at the
two greater strengths, always with a warning.

The paper's parameters
~~~~~~~~~~~~~~~~~~~~~~

.. code-block:: console

   $ python -m benchmarks.replicate selection.parameters selection.parameters-5000 selection.no-exclusion

The price coefficient :math:`\gamma = 1`, beside Tables 1 and 4 of Wu and Xin. The first four
rows rest on 300 samples each and the others on 200; simulation errors are in parentheses. Every
fit converged. The targets, at 2,000 rows, are an RMSE below the paper's, a bias under 0.04 in
designs 1 to 3, and coverage of 0.92 to 0.98. Noise in the cells' means shrinks the estimate a little:
see ``identification_strength_`` in the :doc:`guide </guide/selection>`.

.. csv-table::
   :header: "Rows", "Design", "Bias", "Paper", "RMSE", "Paper", "Coverage"

   "2,000", 1, -0.011 (0.010), -0.102, 0.167 (0.007), 0.203, 0.947
   "2,000", 2, -0.012 (0.009), -0.100, 0.157 (0.006), 0.195, 0.963
   "2,000", 3, -0.014 (0.015), -0.109, 0.256 (0.011), 0.278, 0.947
   "2,000", 4, -0.038 (0.044), 0.093, 0.768 (0.033), 0.809, 0.940
   "5,000", 1, -0.013 (0.007), -0.070, 0.102 (0.005), 0.129, 0.965
   "5,000", 2, -0.001 (0.007), -0.070, 0.101 (0.004), 0.128, 0.975
   "5,000", 3, 0.006 (0.011), -0.069, 0.149 (0.008), 0.168, 0.950
   "5,000", 4, 0.060 (0.033), 0.067, 0.463 (0.021), 0.485, 0.985
   "2,000, no x1", 1, -0.006 (0.011), -0.066, 0.152 (0.009), 0.186, 0.965
   "2,000, no x1", 2, -0.008 (0.012), -0.071, 0.167 (0.008), 0.178, 0.950
   "2,000, no x1", 3, 0.002 (0.018), -0.062, 0.248 (0.011), 0.254, 0.960
   "2,000, no x1", 4, -0.056 (0.057), 0.045, 0.802 (0.041), 0.812, 0.930

The RMSE of the other parameters at 2,000 rows, ours / the paper's. Their intervals cover
0.930 to 0.973, and 0.915 to 0.970 at 5,000 rows.

.. csv-table::
   :header: "", "Design 1", "Design 2", "Design 3", "Design 4"

   :math:`\beta`, 0.056 / 0.062, 0.056 / 0.063, 0.060 / 0.064, 0.057 / 0.061
   :math:`\kappa`, 0.044 / 0.054, 0.044 / 0.052, 0.045 / 0.052, 0.041 / 0.051
   :math:`\xi_2`, 0.051 / 0.063, 0.045 / 0.054, 0.043 / 0.046, 0.043 / 0.045

The paper's distributions
~~~~~~~~~~~~~~~~~~~~~~~~~

.. code-block:: console

   $ python -m benchmarks.replicate selection.distributions selection.comparators

A thousand times the integrated mean squared error of the offered cdf, averaged over the five
values of ``x2``: ours / Tables 2 and 3. There are 200 samples of 2,000 rows for the contraction
and 20 for the comparators.

.. csv-table::
   :header: "Method, alternative", "Design 1", "Design 2", "Design 3", "Design 4"

   "Contraction, A", 0.98 (0.03) / 1.28, 1.01 (0.03) / 1.38, 1.03 (0.03) / 1.40, 1.01 (0.03) / 2.14
   "Contraction, B", 0.87 (0.03) / 1.00, 0.84 (0.02) / 0.92, 0.76 (0.02) / 1.54, 0.71 (0.02) / 1.16
   "Heckman, A", 2.9 (0.8) / 2.9, 13.6 (0.6) / 13.9, 9.1 (0.6) / 10.5, 31.8 (0.9) / 30.7
   "Heckman, B", 1.5 (0.4) / 2.4, 20.7 (0.6) / 20.0, 19.0 (0.6) / 19.2, 79.9 (0.5) / 80.3
   "Quantile selection, A", 3.5 (0.9) / 3.3, 13.9 (0.9) / 13.8, 3.8 (0.8) / 5.0, 31.1 (0.8) / 25.8
   "Quantile selection, B", 2.1 (0.5) / 2.6, 21.2 (0.7) / 19.6, 4.6 (0.3) / 5.2, 71.1 (0.4) / 69.7

The 95% bands are for B's cdf at five points, given ``x2 = 0.5``. Iterations are those of the
operator to 1e-5 in one cell, at the true parameters.

.. csv-table::
   :header: "", "Design 1", "Design 2", "Design 3", "Design 4"

   Coverage of the pointwise band, 0.959, 0.956, 0.944, 0.934
   Coverage of the simultaneous band, 0.945, 0.950, 0.970, 0.935
   Iterations, 3.0, 3.0, 2.9, 2.0
   Iterations in the paper, 3.8, 3.8, 3.4, 2.1
   ``rho_star_``, 0.154, 0.153, 0.118, 0.002

No excluded variable, and the wrong link
~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~

.. code-block:: console

   $ python -m benchmarks.replicate selection.no-exclusion-cdf selection.wrong-link selection.wrong-link-5000 selection.wrong-link-cdf

Ours / Tables 5 to 7, on 100 samples each. The errors of the cdfs are scaled and averaged as
above. The wrong link is a logit fitted to the probit.

.. csv-table::
   :header: "", "Design 1", "Design 2", "Design 3", "Design 4"

   "No x1, cdf of A", "1.17 (0.05) / 1.46", "1.24 (0.05) / 1.58", "1.23 (0.05) / 1.64", "1.25 (0.05) / 2.24"
   "No x1, cdf of B", "0.71 (0.03) / 0.78", "0.69 (0.03) / 0.72", "0.58 (0.02) / 1.34", "0.60 (0.03) / 1.08"
   "Wrong link, cdf of A", "0.91 (0.04) / 1.26", "1.02 (0.04) / 1.34", "1.04 (0.04) / 1.40", "1.02 (0.04) / 2.14"
   "Wrong link, cdf of B", "0.86 (0.05) / 1.02", "0.84 (0.03) / 0.92", "0.72 (0.03) / 1.54", "0.68 (0.03) / 1.16"
   "Wrong link, 2,000 rows: bias of gamma", "0.000 (0.019) / -0.085", "0.009 (0.018) / -0.083", "-0.022 (0.025) / -0.097", "0.023 (0.072) / 0.108"
   "RMSE of gamma", "0.189 / 0.202", "0.182 / 0.193", "0.254 / 0.278", "0.716 / 0.824"
   "RMSE of beta", "0.063 / 0.063", "0.057 / 0.064", "0.060 / 0.065", "0.060 / 0.063"
   "RMSE of kappa", "0.049 / 0.054", "0.042 / 0.052", "0.045 / 0.052", "0.044 / 0.051"
   "RMSE of xi_2", "0.057 / 0.063", "0.051 / 0.054", "0.044 / 0.047", "0.040 / 0.047"
   "Wrong link, 5,000 rows: bias of gamma", "-0.011 (0.012) / -0.054", "0.006 (0.011) / -0.054", "0.010 (0.015) / -0.057", "0.015 (0.053) / 0.081"
   "RMSE of gamma", "0.115 / 0.124", "0.106 / 0.123", "0.154 / 0.166", "0.528 / 0.495"
   "RMSE of beta", "0.034 / 0.038", "0.039 / 0.039", "0.041 / 0.038", "0.037 / 0.038"
   "RMSE of kappa", "0.027 / 0.036", "0.029 / 0.035", "0.027 / 0.034", "0.031 / 0.035"
   "RMSE of xi_2", "0.031 / 0.037", "0.029 / 0.033", "0.028 / 0.029", "0.032 / 0.030"

Other selection models
~~~~~~~~~~~~~~~~~~~~~~

.. code-block:: console

   $ python -m benchmarks.replicate selection.beyond selection.unmoved

Each row is 200 samples of 4,000 rows, with an outcome coefficient of -1.

.. csv-table::
   :header: "Model", "Its bias", "Its coverage", "Coverage of the other parameters"

   "Probit, four sellers and an outside option", 0.014 (0.003), 0.945, 0.945
   "Two types, two instruments", 0.011 (0.007), 0.930, 0.955
   "Three types, a Poisson proxy", -0.002 (0.006), 0.955, 0.958

Where outcomes do not move across cells, all 400 fits warned. Of those with two cells 99% were
called weak, and all of those with ten.

Real prices, hidden and recovered
~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~

.. code-block:: console

   $ python -m benchmarks.replications.selection_real

The Kolmogorov distance to the hidden prices, averaged over alternatives. One rule sets every
fit: the defaults, on all columns but ids and prices, with the coefficient at most zero and
errors clustered by household. Where the coefficient is not identified, the answer is the prices
paid. The first goal, never to be worse than those by over 0.02, is met. The second, to halve
their distance on average, is not: it falls from 0.220 to 0.183. With the coefficient of a logit
on all the prices it falls to 0.126. Every fit warned.

.. csv-table::
   :header: "Data", "Paid", "By the rule", "Known coefficient", "Identification", "True means held", "Other warnings"

   Ketchup, 0.256, 0.256, 0.092, none, ,
   Tuna, 0.280, 0.280, 0.115, none, ,
   Catsup, 0.247, 0.179, 0.130, noisy, 2 of 4, "Pooled cells, a shock by household, a heavy tail, strong selection"
   Cracker, 0.210, 0.108, 0.108, noisy, 3 of 4, Pooled cells
   Yogurt, 0.175, 0.171, 0.091, weak, no finite interval,
   Fishing, 0.272, 0.253, 0.251, weak, no finite interval, "Terms not revealed, an outlier"
   Heating, 0.106, 0.043, 0.045, weak, no finite interval, "Rare levels, on the bound"
   TravelMode, 0.212, 0.174, 0.172, weak, no finite interval, "Terms not revealed, few rows"

.. code-block:: console

   $ python examples/plot_ketchup.py

The same distance with one cell, and the coefficient of a logit on all the prices.

.. csv-table::
   :header: "", "Ketchup", "Tuna", "Catsup", "Cracker", "Yogurt", "Heating", "Fishing"

   Recovered offers, 0.092, 0.115, 0.138, 0.122, 0.103, 0.108, 0.403
   Mean correlation of the prices, -0.07, 0.05, 0.08, 0.19, 0.06, 0.71, 0.42
