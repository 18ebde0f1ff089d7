Demand
------

Speed and memory
~~~~~~~~~~~~~~~~

.. code-block:: console

   $ python -m benchmarks.bench_demand

Times are for ``fit``, which leaves the sets for later; ``n`` is the number of consumers in
a market.

==================================================== =============== ==============
Problem                                              Ours            Target
==================================================== =============== ==============
Nevo's full model, from the tutorial's start         0.14 s
The same in pyblp 1.3.0, to the same optimum         27 s
Speed-up                                             190             over 50
Table 1's design, n = 500                            0.035 s         0.05 s
Table 1's design, n = 1,000                          0.040 s         0.05 s
Table 1's design, n = 5,000                          0.052 s         0.05 s, missed
Table 2's design (random coefficients), n = 500      0.20 s          0.5 s
Table 2's design, n = 5,000                          0.26 s          0.5 s
50 markets: time, and memory allocated               0.025 s, 0.7 MB
500 markets                                          0.058 s, 5.4 MB linear
5,000 markets                                        0.41 s, 52 MB   linear
1,000 markets of 100 products, 25% zeros             7.3 s           20 s
The same: peak memory of the process                 780 MB          1,000 MB
==================================================== =============== ==============

Accuracy
~~~~~~~~

.. code-block:: console

   $ python -m benchmarks.replicate demand.table1 demand.endogenous demand.table2

Entries are median absolute errors of the price coefficient, whose value is -3. The
figures of Lieber and Wiemann (2022) are in brackets. "True shares" is infeasible.

=========== ===== ============= ============= ============= ===============
Design      n     True shares   Zeros dropped EZ-MPEC       Empirical Bayes
=========== ===== ============= ============= ============= ===============
Table 1     500   0.094 [0.094] 0.317 [0.317] 0.169 [0.231] 0.133
Table 1     1,000 0.084 [0.088] 0.259 [0.260] 0.158 [0.185] 0.113
Table 1     5,000 0.088 [0.092] 0.155 [0.150] 0.167 [0.158] 0.104
Endogenous  500   0.249         0.395         0.265         0.302
Endogenous  5,000 0.251         0.287         0.173         0.272
Table 2     500   0.23 [0.146]  0.32 [0.312]  0.33 [0.350]  0.28
Table 2     5,000 0.26 [0.134]  0.27 [0.199]  0.36 [0.171]  0.26
=========== ===== ============= ============= ============= ===============

The logit rows have 400 samples and simulation errors of 0.005 to 0.011. Table 2's have 100
samples and errors of 0.03 to 0.06. Every fit converged. The targets for empirical Bayes in
Table 1 are 0.15, 0.125 and 0.11.

"Endogenous" is Table 1's design with ten times the loading of the price on the demand
shock; its 38 excluded instruments bias even the estimate from true shares. In Table 1's
design the GMM objective is zero in every sample at n = 500 and 1,000, and in 47% at
n = 5,000. Table 2 does not reproduce, even with true shares, and there EZ-MPEC is no more
accurate than dropping zeros.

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

Real data
~~~~~~~~~

.. code-block:: console

   $ pytest tests/demand/test_against_pyblp.py
   $ python examples/plot_tuna_zeros.py

On Nevo's cereal data, the logit estimates, standard errors and objectives equal pyblp's to
1e-8. The full model has a price coefficient of -62.7299 (standard error 14.803) and an
objective of 4.561514, as in pyblp.

On the tuna data the price coefficient is -4.14 with zeros dropped, -5.83 with zeros
replaced, -6.34 by EZ-MPEC and -7.32 by empirical Bayes.
