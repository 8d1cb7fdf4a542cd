_target_: torchmix.means.ThinPlate
df: null
