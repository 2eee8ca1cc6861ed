"""What estimators share: sampling errors by the jackknife, and shrinkage by empirical Bayes."""
