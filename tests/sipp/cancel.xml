<?xml version="1.0" encoding="UTF-8"?>
<!-- The cancel of one's own alert. Keys: mc (the service), domain, identity, group. -->
<scenario name="cancel">
  <send retrans="500">
    <![CDATA[
      MESSAGE sip:[mc]-pf@[domain] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
      Max-Forwards: 70
      From: <[identity]>;tag=[pid]-[call_number]
      To: <sip:[mc]-pf@[domain]>
      Call-ID: [call_id]
      CSeq: 1 MESSAGE
      P-Asserted-Identity: <[identity]>
      P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.[mc]
      Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.[mc]";require;explicit
      Content-Type: application/vnd.3gpp.[mc]-info+xml
      Content-Length: [len]

      <[mc]info xmlns="urn:3gpp:ns:[mc]Info:1.0"><[mc]-Params>
      <[mc]-request-uri type="Normal"><[mc]URI>[group]</[mc]URI></[mc]-request-uri>
      <alert-ind type="Normal"><[mc]Boolean>false</[mc]Boolean></alert-ind>
      </[mc]-Params></[mc]info>
    ]]>
  </send>
  <recv response="100" optional="true"/>
  <recv response="200"/>
</scenario>
