_target_: torchmix.means.BSpline
df: 8
