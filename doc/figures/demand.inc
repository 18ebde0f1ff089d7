Demand
------

Speed beside pyblp
~~~~~~~~~~~~~~~~~~

.. code-block:: console

   $ python -m benchmarks.bench_demand_pyblp

Both packages go from one start to the same optimum, standard errors included. pyblp 1.3.0
has the fastest settings that we found: each inversion starts from the last and stops at
1e-12, by Newton's method where there are nests, and no Hessian is checked at the end. The
two run in turns until pyblp has had a minute, and each time is a mean.

================================ ======= ====== ========
Model                            Ours    pyblp  Speed-up
================================ ======= ====== ========
Nevo's full model                0.11 s  14 s   126
Automobiles, demand              0.048 s 0.78 s 16
Automobiles, with supply         0.40 s  11 s   28
Random-coefficients nested logit 0.039 s 2.0 s  52
================================ ======= ====== ========

A ratio varies by about a tenth between runs. A fit on the user's own nodes, as these are,
spends about 0.015 s on checking them against a finer rule.
skgames does not use numba: plain compiled loops for the inversion and its derivatives are no
quicker on these models, and the first fit would wait over half a minute for the compiler.

Micro moments
~~~~~~~~~~~~~

.. code-block:: console

   $ python -m benchmarks.bench_demand_micro

Both packages take two steps of GMM from one start, standard errors included, and their
objectives agree to 1e-7. The targets are a speed-up of 30 and 2,000 MB.

============================================= ====== =========== ====== ========
Model                                         Ours   Peak memory pyblp  Speed-up
============================================= ====== =========== ====== ========
Petrin's minivans, with supply and clusters   14 s   720 MB      461 s  33
Second choices: 20 markets of 40 products     0.86 s 340 MB      37 s   43
============================================= ====== =========== ====== ========

.. code-block:: console

   $ python -m benchmarks.replicate demand.surveys demand.large-surveys

The price has a lognormal coefficient. Each entry is for ``log:price``, its income effect and
``sigma:x``. Every fit converged. The simulation error of a coverage is 0.015
in the first row and 0.05 in the second.

.. csv-table::
   :header: "Markets, surveyed buyers", "Samples", "Bias", "RMSE", "Coverage"

   "40, 1,000", 200, "-0.007, 0.001, -0.014", "0.046, 0.048, 0.093", "0.93, 0.965, 0.94"
   "400, 10,000", 20, "0.001, 0.000, -0.004", "0.014, 0.018, 0.024", "0.95, 0.85, 1"

Speed and memory
~~~~~~~~~~~~~~~~

.. code-block:: console

   $ python -m benchmarks.bench_demand

Times are for ``fit``, which leaves the sets for ``summary``; ``n`` is the number of consumers in
a market.

======================================================== =============== ==============
Problem                                                  Ours            Target
======================================================== =============== ==============
Table 1's design, n = 500                                0.039 s         0.05 s
Table 1's design, n = 1,000                              0.041 s         0.05 s
Table 1's design, n = 5,000                              0.053 s         0.05 s, missed
Table 2's design (random coefficients), n = 500, 1 start 0.21 s          0.5 s
The same with the default 5 starts                       0.61 s          0.5 s, missed
Table 2's design, n = 5,000, 1 start                     0.26 s          0.5 s
The same with the default 5 starts                       1.15 s          0.5 s, missed
50 markets: time, and memory allocated                   0.025 s, 0.7 MB
500 markets                                              0.056 s, 6.2 MB linear
5,000 markets                                            0.38 s, 61 MB   linear
1,000 markets of 100 products, 25% zeros                 6.6 s           20 s
The same: peak memory of the process                     800 MB          1,000 MB
The default's summary, 1,500 rows in markets of six      0.4 s
9,000 rows                                               1.7 s           linear
30,000 rows                                              5.2 s           15 s
======================================================== =============== ==============

Accuracy
~~~~~~~~

.. code-block:: console

   $ python -m benchmarks.replicate demand.table1 demand.endogenous demand.table2

Entries are median absolute errors of the price coefficient, whose value is -3. The
figures of Lieber and Wiemann (2022) are in brackets. "True shares" is infeasible.

========== ===== ============= ============= ============= ============= =============== ==============
Design     n     Zeros         True shares   Zeros dropped EZ-MPEC       Empirical Bayes Flexible Bayes
========== ===== ============= ============= ============= ============= =============== ==============
Table 1    500   0.132 [0.133] 0.080 [0.094] 0.329 [0.317] 0.149 [0.231] 0.123           0.125
Table 1    750   0.108 [0.110] 0.080 [0.091] 0.312 [0.289] 0.149 [0.186] 0.127           0.130
Table 1    1,000 0.094 [0.095] 0.080 [0.088] 0.268 [0.260] 0.144 [0.185] 0.112           0.115
Table 1    2,000 0.066 [0.068] 0.080 [0.091] 0.209 [0.191] 0.159 [0.166] 0.104           0.096
Table 1    3,000 0.053 [0.054] 0.080 [0.084] 0.195 [0.167] 0.160 [0.154] 0.091           0.093
Table 1    4,000 0.044 [0.046] 0.080 [0.088] 0.160 [0.173] 0.151 [0.150] 0.106           0.095
Table 1    5,000 0.038 [0.040] 0.080 [0.092] 0.165 [0.150] 0.167 [0.158] 0.100           0.098
Table 2    500   0.089 [0.091] 0.159 [0.146] 0.319 [0.312] 0.180 [0.350] 0.170           0.174
Table 2    750   0.071 [0.072] 0.159 [0.143] 0.281 [0.296] 0.171 [0.298] 0.180           0.183
Table 2    1,000 0.060 [0.061] 0.159 [0.148] 0.251 [0.263] 0.155 [0.250] 0.133           0.183
Table 2    2,000 0.039 [0.040] 0.159 [0.151] 0.244 [0.222] 0.227 [0.205] 0.178           0.173
Table 2    3,000 0.030 [0.031] 0.159 [0.142] 0.199 [0.213] 0.266 [0.189] 0.148           0.185
Table 2    4,000 0.025 [0.026] 0.159 [0.146] 0.181 [0.199] 0.248 [0.178] 0.171           0.200
Table 2    5,000 0.022 [0.023] 0.159 [0.134] 0.170 [0.199] 0.243 [0.171] 0.157           0.202
Endogenous 500                 0.249         0.395         0.265         0.302
Endogenous 5,000               0.251         0.287         0.173         0.272
========== ===== ============= ============= ============= ============= =============== ==============

Table 1 has 200 samples, with simulation errors of 0.005 to 0.02. Table 2 has 100 samples and
one start, with errors of 0.01 to 0.04. These rows share their seeds, whereas the command gives
each row its own, so it agrees with them within those errors. In Table 1 every fit converged,
and in Table 2 all five did in 99% of the samples.

"Endogenous" is Table 1's design with ten times the loading of the price on the demand
shock, in 400 samples; its 38 excluded instruments bias even the estimate from true shares. In
Table 1's design the GMM objective is zero in every sample up to n = 1,000, and in 43% at
n = 5,000.

Table 2's zeros reproduce, and so, roughly, do its errors with true shares and with zeros
dropped. EZ-MPEC's do not: ours are smaller than the paper's up to n = 1,000, and from
n = 3,000 on they are larger than those of dropping the zeros. Over all seven rows the median
errors are 0.162 for empirical Bayes, 0.185 for flexible Bayes, 0.217 for EZ-MPEC and 0.233 for
dropping zeros.

Integration
~~~~~~~~~~~

.. code-block:: console

   $ python -m benchmarks.replicate demand.integration

The gap is between the default's estimate and the estimate on the simulator's own quadrature,
in standard errors. It is the largest over all parameters and five samples, each with its own
``random_state``, and the target is 0.2. Prices are lognormal. Every fit converged, and none
warned of its nodes.

===================== ============ ================= ==== ==========
Random coefficients   Inside share Markets, products Gap  Median fit
===================== ============ ================= ==== ==========
1                     0.01%        20, 100           0.00 0.1 s
1                     30%          100, 20           0.02 0.1 s
2                     1%           100, 50           0.04 0.5 s
3, correlated         5%           30, 20            0.03 0.4 s
2, and income         1%           30, 20            0.05 0.6 s
2, and nests          10%          30, 20            0.05 0.2 s
2, and supply         10%          30, 20            0.01 0.3 s
4                     0.1%         30, 20            0.05 1.2 s
6                     10%          30, 20            0.04 2.7 s
8                     1%           30, 20            0.08 6.4 s
2, by EZ-MPEC         10%          30, 10            0.12 0.4 s
2, by empirical Bayes 10%          30, 10            0.08 0.1 s
2, by flexible Bayes  10%          30, 10            0.06 0.2 s
===================== ============ ================= ==== ==========

The slowest fit with 100 markets of 50 products took 2.9 s, against a target of 3 s.

Intervals for the price coefficient
~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~

.. code-block:: console

   $ python -m benchmarks.replicate demand.jackknife demand.theorem2

All have a nominal level of 0.95, in Table 1's design. The jackknife has 400 samples
(simulation error of coverage 0.012), and Theorem 2 has 100. The jackknife's targets are a
coverage of 0.92 and a quarter of Theorem 2's width.

===== ================== =============== ================== ===============
n     Jackknife coverage Median width    Theorem 2 coverage Median width
===== ================== =============== ================== ===============
500   0.945              0.73            1.00               13.4
1,000 0.955              0.69            1.00               8.8
5,000 0.938              0.59            1.00               4.7
===== ================== =============== ================== ===============

With nearly exact shares (n = 100,000,000) and only three markets for each of 10 moments,
Theorem 2 covers 0.99 of the time.

.. code-block:: console

   $ python -m benchmarks.replicate demand.jackknife_harder

Away from that design the jackknife can fail. These have 150 samples (simulation error up
to 0.04), and 50 markets, n = 500 and 6 excluded instruments unless they say otherwise. The
last four are of the kinds for which it warns.

===================================== ======== ============
Design                                Coverage Median width
===================================== ======== ============
200 markets                           0.93     0.35
Skewed demand shocks                  0.97     0.64
n = 50                                0.88     0.96
Endogenous                            0.78     0.66
Endogenous, 200 markets               0.51     0.32
Endogenous, 38 instruments            0.48     0.61
===================================== ======== ============

Nests, a log price and a supply side
~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~

.. code-block:: console

   $ python -m benchmarks.replicate demand.supply demand.markups demand.nests

Six products in two nests have Bertrand prices, a coefficient of -3 on the log price, and a
``rho`` of 0.5. Pairs are for that coefficient and for ``rho``; coverage is of 95% intervals.
With exact shares there are 200 samples (simulation error of coverage 0.02), and every fit
converged.

======= ======================= ============== ============ ========== ===============
Markets Estimator               Bias           RMSE         Coverage   J rejects at 5%
======= ======================= ============== ============ ========== ===============
50      Demand                  0.009, 0.001   0.088, 0.019 0.96, 0.97 0.035
50      Optimal instruments     0.010, 0.001   0.088, 0.018 0.97, 0.97
50      With supply, two steps  0.010, 0.001   0.087, 0.018 0.96, 0.97 0.045
500     Demand                  -0.001, 0.000  0.032, 0.007 0.94, 0.95 0.045
500     With supply, two steps  -0.001, 0.000  0.032, 0.007 0.92, 0.95 0.045
======= ======================= ============== ============ ========== ===============

The parametric bootstrap's interval for the mean markup, from 100 draws, covers in 0.92 of
100 samples of 50 markets (simulation error 0.03).

With 200 consumers a market, 13% of sales are zero. These have 50 samples (simulation error
of coverage up to 0.07). Only flexible Bayes shows no bias in ``rho``, and its interval is
still too short.

======= ============== ============== ============ ==========
Markets Estimator      Bias           RMSE         Coverage
======= ============== ============== ============ ==========
50      Zeros dropped  0.087, -0.045  0.169, 0.057 0.86, 0.80
50      EZ-MPEC        0.047, -0.032  0.149, 0.045
50      Flexible Bayes -0.030, 0.001  0.145, 0.029 0.92, 0.92
300     Zeros dropped  0.082, -0.046  0.099, 0.047 0.70, 0.06
300     EZ-MPEC        0.044, -0.035  0.064, 0.037
300     Flexible Bayes -0.032, 0.003  0.054, 0.014 1.00, 0.84
======= ============== ============== ============ ==========

Real data
~~~~~~~~~

.. code-block:: console

   $ pytest tests/demand/test_against_pyblp.py tests/demand/test_nests.py tests/demand/test_supply.py

On Nevo's cereal data, the logit estimates, standard errors and objectives equal pyblp's to
1e-8, and the nested logit's to 1e-6. These objectives equal pyblp's in all their digits:

========================================================== ==========
Model                                                      Objective
========================================================== ==========
Nevo's full model; price -62.7299, standard error 14.803   4.561514
Cereal, random price within nests; rho 0.829               289.111183
Automobiles, demand                                        261.360859
Automobiles, with supply; mean markup 0.458                509.899381
========================================================== ==========

The second and the last are local optima, which both packages reach from the same start.
Other starts reach 284.004 and 501.827.
