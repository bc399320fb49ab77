"""Excitation systems. Each returns the field voltage."""

from __future__ import annotations

import numpy as np

from pp_security_dynamics._diagrams.blocks import rectifier, rectifier_source, saturation
from pp_security_dynamics._diagrams.signals import Value, greater, initial, pick, root
from pp_security_dynamics._diagrams.unit import DynamicModel, Parameters, Unit


def _error(u: Unit, start: Value, tr: Value = 0.0, stabilised: bool = True) -> Value:
    """Vref - V + Vs, with the reference that makes it begin at `start`."""
    error = (u.vm.start + start) - u.lag("vm", u.vm, tr)
    return error + u.control("stabiliser", 0.0) if stabilised else error


def _simple(p: Parameters, u: Unit, start: Value) -> Value:
    led = u.lead_lag("lead", _error(u, start / p.k), p.ta_tb * p.tb, p.tb)
    return u.lag("efd", led * p.k, p.te, p.emin, p.emax)


def sexs(p: Parameters, u: Unit) -> Value:
    return _simple(p, u, u.efd0)


def scrx(p: Parameters, u: Unit) -> Value:
    supply = 1.0 if p.cswitch else u.vm
    efd = _simple(p, u, u.efd0 / initial(supply)) * supply
    return pick(u.ifd < 0.0, u.ifd * -p.rc_rfd, efd) if p.rc_rfd else efd


def dc_exciter(p: Parameters, u: Unit) -> Value:
    efd = u.state("efd", u.efd0)
    saturated = saturation(efd, p.e1, p.se1, p.e2, p.se2)
    # By convention, a KE of zero is the one that needs no regulator output, and a VRMAX of zero reaches E2.
    ke = p.ke if p.ke else -initial(saturated) / u.efd0
    ceiling = (p.se2 + np.maximum(p.ke, 0)) * p.e2
    low, high = (p.vrmin, p.vrmax) if p.vrmax else (-ceiling, ceiling)
    needed = efd * ke + saturated
    error = _error(u, initial(needed) / p.ka, p.tr) - u.washout("feedback", efd, p.kf, p.tf)
    vr = u.lag("vr", u.lead_lag("lead", error, p.tc, p.tb) * p.ka, p.ta, low, high)
    u.integrate(efd, (vr - needed) / u.loop_lag(p.te))
    return efd


def ac_exciter(p: Parameters, u: Unit) -> Value:
    load = u.ifd * p.kc
    ve = u.state("ve", rectifier_source(u.efd0, initial(load)), 0.0)
    vfe = ve * p.ke + saturation(ve, p.e1, p.se1, p.e2, p.se2) + u.ifd * p.kd
    error = _error(u, initial(vfe) / p.ka, p.tr) - u.washout("feedback", vfe, p.kf, p.tf)
    va = u.lag("va", u.lead_lag("lead", error, p.tc, p.tb) * p.ka, p.ta, p.vamin, p.vamax)
    u.integrate(ve, (u.limit("vr", va, p.vrmin, p.vrmax) - vfe) / p.te)
    u.show("ve_pu", ve)
    return rectifier(ve, load)


def exac1(p: Parameters, u: Unit) -> Value:
    return ac_exciter(Parameters(**vars(p), vamin=p.vrmin, vamax=p.vrmax), u)


def exst1(p: Parameters, u: Unit) -> Value:
    def regulator(feedback: Value) -> Value:
        error = u.limit("error", _error(u, u.efd0 / p.ka, p.tr) - feedback, p.vimin, p.vimax)
        return u.lead_lag("lead", error, p.tc, p.tb) * p.ka

    if p.kf:
        vr = u.state("vr", u.efd0)
        u.follow(vr, regulator(u.washout("feedback", vr, p.kf, p.tf)), p.ta)
    else:
        vr = u.lag("vr", regulator(0.0), p.ta)
    drop = u.ifd * p.kc
    return u.limit("efd", vr, u.vm * p.vrmin - drop, u.vm * p.vrmax - drop)


def esst1a(p: Parameters, u: Unit) -> Value:
    at_output = bool(p.vos == 2)
    added = (u.control("stabiliser", 0.0) if at_output else 0.0) - greater(u.ifd - p.ilr, 0.0) * p.klr
    va0 = u.efd0 - initial(added)

    def regulator(feedback: Value) -> Value:
        error = u.limit("error", _error(u, va0 / p.ka, p.tr, not at_output) - feedback, p.vimin, p.vimax)
        return u.lead_lag("lead_1", u.lead_lag("lead", error, p.tc, p.tb), p.tc1, p.tb1) * p.ka

    if p.kf:
        va = u.state("va", va0, p.vamin, p.vamax)
        u.follow(va, regulator(u.washout("feedback", va + added, p.kf, p.tf)), p.ta)
    else:
        va = u.lag("va", regulator(0.0), p.ta, p.vamin, p.vamax)
    return u.limit("efd", va + added, u.vm * p.vrmin, u.vm * p.vrmax - u.ifd * p.kc)


def esst4b(p: Parameters, u: Unit) -> Value:
    of_v = p.kp * np.exp(1j * np.deg2rad(p.thetap))
    of_i = 1j * (p.ki + of_v * p.xl)
    source_d = u.vd * of_v.real - u.vq * of_v.imag + u.id * of_i.real - u.iq * of_i.imag
    source_q = u.vd * of_v.imag + u.vq * of_v.real + u.id * of_i.imag + u.iq * of_i.real
    vb = u.limit("vb", rectifier(root(source_d**2 + source_q**2), u.ifd * p.kc), high=p.vbmax)

    vm0 = u.efd0 / initial(vb)
    vr0 = p.kg * u.efd0 + (0.0 if p.kim else vm0 / p.kpm)
    vr = u.lag("va", u.pi("vr", _error(u, 0.0, p.tr), p.kpr, p.kir, vr0, p.vrmin, p.vrmax), p.ta)
    integral: Value = u.state("inner", vm0, p.vmmin, p.vmmax) if p.kim else 0.0
    # The loop through KG and KPM is algebraic, and this is its solution.
    efd = vb * u.limit("inner", (vr * p.kpm + integral) / (vb * (p.kpm * p.kg) + 1), p.vmmin, p.vmmax)
    if p.kim:
        u.integrate(integral, (vr - efd * p.kg) * p.kim)
    return efd


_SATURATION = "e1 se1 e2 se2"
_DC1 = f"tr ka ta tb tc vrmax vrmin ke te kf tf switch {_SATURATION}"
MODELS = (
    DynamicModel("SEXS", "exciter", "ta_tb tb k te emin emax", sexs, positive="k"),
    DynamicModel("SCRX", "exciter", "ta_tb tb k te emin emax cswitch rc_rfd", scrx, positive="k"),
    DynamicModel(
        "IEEET1",
        "exciter",
        f"tr ka ta vrmax vrmin ke te kf tf switch {_SATURATION}",
        dc_exciter,
        positive="ka",
        defaults={"tb": 0.0, "tc": 0.0},
    ),
    DynamicModel("EXDC1", "exciter", _DC1, dc_exciter, positive="ka"),
    DynamicModel("IEEEX1", "exciter", _DC1, dc_exciter, positive="ka"),
    DynamicModel(
        "ESAC1A",
        "exciter",
        f"tr tb tc ka ta vamax vamin te kf tf kc kd ke {_SATURATION} vrmax vrmin",
        ac_exciter,
        positive="ka te",
    ),
    DynamicModel(
        "EXAC1",
        "exciter",
        f"tr tb tc ka ta vrmax vrmin te kf tf kc kd ke {_SATURATION}",
        exac1,
        positive="ka te",
    ),
    DynamicModel("EXST1", "exciter", "tr vimax vimin tc tb ka ta vrmax vrmin kc kf tf", exst1, positive="ka"),
    DynamicModel(
        "ESST1A",
        "exciter",
        "uel vos tr vimax vimin tc tb tc1 tb1 ka ta vamax vamin vrmax vrmin kc kf tf klr ilr",
        esst1a,
        positive="ka",
    ),
    DynamicModel(
        "ESST4B",
        "exciter",
        "tr kpr kir vrmax vrmin ta kpm kim vmmax vmmin kg kp ki vbmax kc xl thetap",
        esst4b,
        positive="vbmax",
    ),
)
