ENTRY(start)

PHDRS {
    text PT_LOAD FLAGS(5);
    data PT_LOAD FLAGS(6);
}

SECTIONS {
    /* OpenSBI has the start of RAM, and jumps here. */
    . = 0x80200000;
    .text : { *(.start) *(.text .text.*) } :text
    .rodata : { *(.rodata .rodata.* .srodata .srodata.*) }
    .data : ALIGN(4K) { *(.data .data.* .sdata .sdata.*) } :data
    .bss : { *(.bss .bss.* .sbss .sbss.*) }
    kernel_end = .;
    /DISCARD/ : { *(.eh_frame) }
}
