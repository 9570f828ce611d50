"""All that a script may have OpenDSS do. Nothing here starts a program, loads a library or writes.

Whatever is not listed never reaches OpenDSS, so a later version's additions stay out too.
"""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Commands that take no parameters.
PLAIN_COMMANDS = _words(
    "calcvoltagebases makebuslist reprocessbuses buildy allocateloads setloadandgenkv"
)
# Commands that change the circuit in ways that are not allowed. To skip one would import another.
REFUSED_COMMANDS = _words("reconductor rephase remove makeposseq obfuscate")

OPTIONS = _words(
    """allocationfactors basefrequency cfactors controlmode defaultbasefrequency earthmodel genmult
    loadmult longlinecorrection normvmaxpu normvminpu voltagebases"""
)

CLASSES = _words(
    """capacitor capcontrol cndata energymeter generator line linecode linegeometry linespacing load
    loadshape pvsystem reactor regcontrol sensor storage transformer tsdata vsource wiredata
    xfmrcode xycurve"""
)
# These are left out, but a line that one of them holds open is opened.
SWITCHING_CLASSES = _words("fuse recloser relay swtcontrol")
# These carry power, and a case has nothing like them.
REFUSED_CLASSES = _words(
    "autotrans gicline gicsource gictransformer indmach012 isource upfc vccs vsconverter"
)

FILE_PROPERTIES = _words("csvfile dblfile pqcsvfile sngfile")  # which OpenDSS only reads
PROPERTIES = FILE_PROPERTIES | _words(
    """%charge %cutin %cutout %discharge %effcharge %effdischarge %idlingkw %imag %kwrated %loadloss
    %noloadloss %pmpp %r %reserve %rs %stored %x allocationfactor angle b0 b1 band bank basefreq
    basekv basemva bus bus1 bus2 buses c0 c1 capacitor capradius cfactor cmatrix cncable cncables
    cogen cond conn conns ctphase ctprim ctratio cuf currents cvrvars cvrwatts daily deadtime delay
    delayoff diacable diains diam diashield diastrand duty earthmodel effcurve element emergamps
    emerghkva enabled epsr frequency geometry gmrac gmrstrand gmrunits h harm hour inslayer interval
    inversetime irradiance isc1 isc3 k kron kv kva kvar kvarmax kvarmaxabs kvars kvas kvbase kvs kw
    kwh kwhdays kwhrated kwhstored kwrated kws ldc_z leadlag length like linecode lmh maxkvar maxtap
    maxtapchange minkvar mintap minterval model mult mva mvasc1 mvasc3 nconds neutral normamps
    normhkva nphases npts numsteps numtaps offsetting onsetting p-tcurve parallel pbase pctminkvar
    peakcurrent pf pfpriority phases pmax pmpp pmult points ppm_antifloat ptphase ptratio pu puz0
    puz1 puz2 puzideal qbase qmax qmult r r0 r1 rac radius radunits rdc reduce remoteptratio rev_z
    revband revdelay reversible revneutral revr revthreshold revvreg revx rg rho rmatrix rneut rp
    rstrand runits sequence sinterval spacing state states status switch tap tapdelay tapelap
    tapelayer tapnum taps tapwinding temperature terminal transformer tscable tscables type units
    useactual vbus vlimit vlowpu vmax vmaxpu vmin vminpu voltoverride vpu vreg wattpriority wdg
    winding windings wire wires x x0 x0r0 x1 x12 x13 x1r1 x23 xarray xfkva xfmrcode xg xhl xht xl
    xlt xmatrix xneut xscale xscarray xshift y yarray yearly yscale yshift z z0 z1 z2 zipv"""
)
# OpenDSS allocates memory by these without asking whether they make sense.
COUNTS = {"phases": 12, "nphases": 12, "nconds": 24, "windings": 12, "numsteps": 100, "npts": 10**7}
