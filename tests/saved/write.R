# Writes the R files that tests/test_saved_tables.py reads. Run in this folder, in a UTF-8 locale.
units <- data.frame(
  id = 11:13,
  y = c(1.5, NA, 0.5),
  name = c("Zoë", NA, ""),
  ok = c(TRUE, NA, FALSE),
  edu = factor(c("low", NA, "high"), c("low", "mid", "high"), ordered = TRUE),
  day = as.Date(c("2020-01-02", NA, "1960-01-01"))
)
picked <- units[c(3, 1), "id", drop = FALSE]
units$z <- scale(units$id)
units$m <- matrix(1:6, 3)
# As the haven package holds SPSS's declared missing values.
units$score <- structure(
  c(1, -99, 97), na_values = -99, na_range = c(90, 99),
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
# As the bit64 package holds 2^53 + 1, NA and -1.
bytes <- as.raw(c(1, 0, 0, 0, 0, 0, 32, 0, rep(0, 7), 128, rep(255, 8)))
units$big <- structure(readBin(bytes, "double", 3, endian = "little"), class = "integer64")
saveRDS(units, "old.rds", version = 2, compress = "xz")
class(units) <- c("tbl_df", "tbl", "data.frame")
saveRDS(units, "units.rds")
square <- function(x) x^2
save(square, units, file = "workspace.RData", compress = "bzip2")
twice <- data.frame(a = 1, a = 2, check.names = FALSE)
save(picked, twice, square, file = "several.RData")
