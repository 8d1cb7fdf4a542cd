_target_: torchmix.means.Polynomial
degree: 1
