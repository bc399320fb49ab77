"""The values that are assumed for a machine without data."""

MACHINE = {"h_s": 5.0, "d_pu": 2.0, "xd1_pu": 0.3}
ROUND_ROTOR = {
    "ra_pu": 0.0025,
    "xl_pu": 0.15,
    "xd_pu": 1.8,
    "xq_pu": 1.7,
    "xq1_pu": 0.55,
    "x2_pu": 0.25,
    "td10_s": 8.0,
    "tq10_s": 0.4,
    "td20_s": 0.03,
    "tq20_s": 0.05,
}
EXCITER = {"k_pu": 100, "ta_s": 2, "tb_s": 10, "te_s": 0.05, "efd_min_pu": -4, "efd_max_pu": 5}
PSS = {
    "k_pu": 10,
    "tw_s": 3,
    "t1_s": 0.15,
    "t2_s": 0.05,
    "t3_s": 0.15,
    "t4_s": 0.05,
    "vs_min_pu": -0.05,
    "vs_max_pu": 0.05,
}
GOVERNOR = {"r_pu": 0.05, "t1_s": 0.5, "t2_s": 2.1, "t3_s": 7, "valve_min_pu": 0, "valve_max_pu": 1}
BY_KIND = {"machine": MACHINE | ROUND_ROTOR, "exciter": EXCITER, "governor": GOVERNOR}
