# Writes the files in this folder, which tests/test_network_files.py reads: Rscript write.R
library(Matrix)
ids <- c(31, 12, 57, 40, 23)
A <- matrix(0, 5, 5, dimnames = list(ids, ids))
A[cbind(c(1, 1, 2, 4, 5), c(2, 3, 4, 5, 1))] <- c(1, 2, 3, 4, 5)
S <- A + t(A)
graph <- igraph::graph_from_adjacency_matrix(A, weighted = TRUE)
forms <- list(
  dense = A,
  reordered = A[c(3, 1, 5, 2, 4), ],
  column_names = `rownames<-`(A, NULL),
  bare = unname(A),
  frame = data.frame(A),
  compressed = Matrix(A, sparse = TRUE),
  triplets = as(Matrix(A, sparse = TRUE), "TsparseMatrix"),
  by_row = as(Matrix(A, sparse = TRUE), "RsparseMatrix"),
  sparse_reordered = Matrix(A[5:1, ], sparse = TRUE),
  dense_class = Matrix(A, sparse = FALSE),
  igraph = graph,
  statnet = network::network(A, ignore.eval = FALSE, names.eval = "weight"),
  symmetric = Matrix(S, sparse = TRUE),
  symmetric_dense = Matrix(S, sparse = FALSE),
  igraph_undirected = igraph::as.undirected(graph),
  logical = A > 0,
  pattern = as(Matrix(A, sparse = TRUE), "nMatrix"),
  table = table(ids[row(A)[A > 0]], ids[col(A)[A > 0]]),
  edge_matrix = igraph::as_edgelist(graph),
  edge_frame = igraph::as_data_frame(graph)[1:2]
)
save(list = names(forms), envir = list2env(forms), file = "forms.RData")
pupils <- data.frame(id = ids, age = 11:15)
save(A, pupils, ids, file = "workspace.RData", compress = "xz")
saveRDS(graph, "igraph.rds")
saveRDS(list(north = A, south = S), "villages.rds")
write.table(A, "write_table.txt")
write.csv2(A / 2, "write_csv2.csv")
