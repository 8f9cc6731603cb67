# Writes data.csv, and R's model matrix for each of formulas.txt to expected.tsv. Run it in this folder.
# A column is recorded as its inner product with sin(1), sin(2), ..., which a change in any row would alter.
library(splines)
dummy <- lme4::dummy
set.seed(1)
n <- 40
data <- data.frame(
  y = round(rnorm(n), 3), x = round(runif(n, 0.2, 5), 3), z = round(rnorm(n), 3), w = round(rnorm(n, 2000, 5), 3),
  k = sample(c(1, 2, 3, 10), n, TRUE), f = factor(sample(c("a", "b", "c"), n, TRUE)), g = factor(sample(c("u", "v"), n, TRUE))
)
write.csv(data, "data.csv", row.names = FALSE, quote = FALSE)
formulas <- readLines("formulas.txt")
writeLines(unlist(lapply(seq_along(formulas), function(line) {
  matrix <- suppressWarnings(model.matrix(as.formula(formulas[line]), data))
  sprintf("%d\t%s\t%.12g", line, colnames(matrix), sin(1:n) %*% matrix)
})), "expected.tsv")
