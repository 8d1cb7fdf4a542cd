_target_: torchmix.means.TruncatedPower
