# Writes workspace.RData: simulated patients after objects of every other kind, as save.image()
# leaves them. Run it as: Rscript workspace.R
delayedAssign("later", stop("never run"))
closure <- (function(x) function() x)(3)
compiled <- compiler::cmpfun(function(x, f = function(y) y + 1) for (i in x) print(f(i)))
linked <- binomial()
others <- list(sapply, sum, as.raw(0:255), 1i, stdin(), as.environment("package:stats"), new.env())
setClass("Visit", representation(day = "numeric"))
visit <- new("Visit", day = 1)
for (k in 1:1200) assign(paste0("v", k), k)
patients <- data.frame(time = sort(c(8, 5, 13)), status = c(1L, 0L, 1L), bytes = as.raw(1:3))
patients$note <- c("a\\?b", "", "c d")
save(list = c(setdiff(ls(), "patients"), "patients"), file = "workspace.RData",
     compress = "xz", eval.promises = FALSE)
