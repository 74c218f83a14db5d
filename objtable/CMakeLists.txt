# The object table: names, directories, attributes and the data of named objects.

add_library(nvh_objtable OBJECT
    attach.c attributes.c data.c entries.c format.c index.c lifetime.c links.c live.c lookup.c
    make.c mapping.c names.c packed.c pins.c resize.c seal.c steps.c table.c window.c words.c
    atomic.c commit.c journal.c page_set.c protect.c protection.c stage.c)
