# Mnemosyne's primitives: statics, flush and fence, and the torn-bit log.

add_library(nvh_primitives OBJECT fence.c log.c ring.c statics.c)
