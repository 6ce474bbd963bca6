"""The `edges` stage for Amazon's review files, after Doudchenko et al., section 7."""
