"""Rows of a pulse's figures and its flags as plain integers, which kernels take as constants."""

from rtemg.core.results import FIGURES, Flag

AMPLITUDE, STRETCH, FATIGUE, FIT = map(FIGURES.index, ("amplitude_mv", "stretch", "fatigue", "fit"))
FIRST_PHASE, SECOND_PHASE = map(FIGURES.index, ("first_phase_mv", "second_phase_mv"))
LATENCY, DURATION = map(FIGURES.index, ("latency_ms", "duration_ms"))
AREA, ARV, RMS = map(FIGURES.index, ("area_mv_ms", "arv_mv", "rms_mv"))
MNF, MDF, FINSM5 = map(FIGURES.index, ("mnf_hz", "mdf_hz", "finsm5"))
H_AMPLITUDE, VOLUNTARY, VELOCITY = map(FIGURES.index, ("h_amplitude_mv", "voluntary_rms_mv", "velocity_m_s"))
ARTIFACT, BLANKED, OVERLAP = map(FIGURES.index, ("artifact_mv", "blanked_ms", "overlap"))
FATIGUE_AGE, AMPLITUDE_LOSS = map(FIGURES.index, ("fatigue_age_s", "amplitude_loss"))
H_LATENCY, BACKGROUND = map(FIGURES.index, ("h_latency_ms", "background_rms_mv"))
M_FROM, M_TO, H_FROM, H_TO = map(FIGURES.index, ("m_from_ms", "m_to_ms", "h_from_ms", "h_to_ms"))

NO_WAVE, CLIPPED, CUT_OFF = Flag.NO_WAVE.value, Flag.CLIPPED.value, Flag.CUT_OFF.value
GAP, NO_REFERENCE, POOR_FIT = Flag.GAP.value, Flag.NO_REFERENCE.value, Flag.POOR_FIT.value
OTHER_MUSCLE, UNSURE, REJECTED = Flag.OTHER_MUSCLE.value, Flag.UNSURE.value, Flag.REJECTED.value
